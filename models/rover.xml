<mujoco model="rover">
  <!-- A differential drive with a mast. The centre of mass is 0.7 m up, over a 0.5 m track, so it
       tips at a side slope or lateral acceleration of about 0.36 g. Scenarios replace the terrain. -->
  <option timestep="0.005" integrator="implicitfast"/>
  <statistic center="0 0 0.8" extent="5" meansize="0.15"/>
  <visual>
    <global azimuth="120" elevation="-20"/>
    <headlight ambient="0.35 0.35 0.35" diffuse="0.25 0.25 0.25" specular="0 0 0"/>
    <map znear="0.03" zfar="40" shadowclip="0.9"/>
  </visual>

  <asset>
    <texture type="skybox" builtin="gradient" rgb1="0.45 0.65 0.9" rgb2="0.93 0.95 0.98" width="32" height="192"/>
    <texture name="ground" type="2d" builtin="checker" rgb1="0.66 0.62 0.47" rgb2="0.58 0.56 0.42" width="64" height="64"/>
    <material name="ground" texture="ground" texrepeat="1 1" texuniform="true" specular="0"/>
    <material name="paint" rgba="0.12 0.4 0.72 1"/>
    <material name="metal" rgba="0.8 0.82 0.85 1"/>
    <material name="rubber" rgba="0.12 0.12 0.13 1" specular="0.1"/>
    <material name="accent" rgba="0.98 0.75 0.15 1"/>
    <hfield name="terrain" nrow="7" ncol="7" size="12 12 0.8 0.5"
            elevation="8 6 3 2 4 7 8   5 3 1 1 2 5 6   3 1 0 0 0 2 3   2 1 0 0 0 1 2
                       3 2 0 0 0 2 4   6 4 2 1 3 5 7   8 7 4 3 5 7 8"/>
  </asset>

  <default>
    <!-- The robot's parts touch the terrain, but not one another. -->
    <!-- Soft contact is the tyres' give. Without it the wheels hop on the terrain's facets. -->
    <geom contype="1" conaffinity="0" friction="1.3 0.005 0.0001" solref="0.05 1" solimp="0.5 0.9 0.02"/>
    <default class="look">
      <geom contype="0" mass="0"/>
    </default>
    <default class="wheel">
      <joint axis="0 1 0" armature="0.02"/>
      <!-- A sphere touches the terrain at one point, as a crowned tyre does. -->
      <geom type="sphere" size="0.2" mass="1.5" group="3"/>
    </default>
    <default class="caster">
      <joint type="slide" axis="0 0 1" stiffness="2000" damping="260" springref="-0.01"/>
      <geom type="sphere" size="0.07" mass="0.3" condim="1" priority="1" material="metal"/>
    </default>
  </default>

  <worldbody>
    <geom name="terrain" type="hfield" hfield="terrain" material="ground" contype="0" conaffinity="1"/>

    <body name="chassis" pos="0 0 0.2">
      <freejoint name="base"/>
      <!-- It travels with the robot, and so does the area that has shadows. -->
      <light name="sun" mode="track" directional="true" pos="-3 2 9" dir="0.3 -0.2 -0.9" diffuse="0.65 0.65 0.6"/>
      <inertial pos="0 0 0.55" mass="24" diaginertia="2.6 3.0 1.2"/>
      <geom class="look" type="box" size="0.42 0.16 0.09" pos="0 0 0.12" material="paint"/>
      <geom class="look" type="box" size="0.79 0.06 0.02" pos="0 0 0.06" material="rubber"/>
      <geom class="look" type="box" size="0.17 0.14 0.26" pos="0 0 0.47" material="metal"/>
      <geom class="look" type="box" size="0.175 0.145 0.04" pos="0 0 0.55" material="paint"/>
      <geom class="look" type="box" size="0.01 0.12 0.025" pos="0.425 0 0.14" material="accent"/>
      <geom class="look" type="cylinder" size="0.03 0.12" pos="0 0 0.84" material="rubber"/>
      <body name="payload" pos="0 0 1">
        <geom name="payload" type="sphere" size="0.15" mass="2" material="accent"/>
        <geom class="look" type="ellipsoid" size="0.07 0.11 0.05" pos="0.1 0 0.02" material="rubber"/>
      </body>

      <body name="left_wheel" pos="0 0.25 0">
        <joint name="left_wheel" class="wheel"/>
        <geom name="left_wheel" class="wheel"/>
        <geom class="look" type="ellipsoid" size="0.2 0.08 0.2" material="rubber"/>
        <geom class="look" type="box" size="0.11 0.075 0.02" material="accent"/>
      </body>
      <body name="right_wheel" pos="0 -0.25 0">
        <joint name="right_wheel" class="wheel"/>
        <geom name="right_wheel" class="wheel"/>
        <geom class="look" type="ellipsoid" size="0.2 0.08 0.2" material="rubber"/>
        <geom class="look" type="box" size="0.11 0.075 0.02" material="accent"/>
      </body>

      <body name="front_caster" pos="0.75 0 -0.13">
        <joint name="front_caster" class="caster"/>
        <geom class="caster"/>
        <geom class="look" type="cylinder" size="0.02 0.1" pos="0 0 0.13" material="metal"/>
      </body>
      <body name="rear_caster" pos="-0.75 0 -0.13">
        <joint name="rear_caster" class="caster"/>
        <geom class="caster"/>
        <geom class="look" type="cylinder" size="0.02 0.1" pos="0 0 0.13" material="metal"/>
      </body>
    </body>
  </worldbody>

  <actuator>
    <!-- Wheel speeds in rad/s. -->
    <velocity name="left_wheel" joint="left_wheel" kv="35" ctrlrange="-30 30"/>
    <velocity name="right_wheel" joint="right_wheel" kv="35" ctrlrange="-30 30"/>
  </actuator>
</mujoco>
