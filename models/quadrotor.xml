<mujoco model="quadrotor">
  <option timestep="0.01" integrator="implicitfast" density="1.2"/>
  <visual><global azimuth="130" elevation="-20"/></visual>
  <statistic center="0 0 1.5" extent="5"/>

  <default>
    <default class="arm"><geom type="capsule" size="0.008" mass="0.04" rgba="0.2 0.2 0.22 1"/></default>
    <default class="rotor">
      <geom type="cylinder" size="0.065 0.004" mass="0.05" rgba="0.75 0.8 0.85 0.8"/>
    </default>
    <default class="fence">
      <geom type="capsule" size="0.015" contype="0" conaffinity="0" rgba="0.8 0.25 0.2 1"/>
    </default>
    <!-- Thrust in newtons. Each rotor's drag turns the body by 0.02 N m per newton. -->
    <motor ctrlrange="0 6"/>
  </default>

  <asset>
    <texture type="skybox" builtin="gradient" rgb1="0.55 0.7 0.88" rgb2="0.93 0.95 0.98" width="32" height="192"/>
  </asset>

  <worldbody>
    <light pos="0 0 6" dir="0 0 -1" directional="true"/>
    <geom name="floor" type="plane" size="6 6 0.1" rgba="0.86 0.86 0.82 1"/>

    <!-- The fence is only drawn: nothing stops the robot there but the filter. -->
    <geom class="fence" fromto="-2 -2 0 -2 -2 3"/>
    <geom class="fence" fromto="2 -2 0 2 -2 3"/>
    <geom class="fence" fromto="2 2 0 2 2 3"/>
    <geom class="fence" fromto="-2 2 0 -2 2 3"/>
    <geom class="fence" fromto="-2 -2 3 2 -2 3"/>
    <geom class="fence" fromto="2 -2 3 2 2 3"/>
    <geom class="fence" fromto="2 2 3 -2 2 3"/>
    <geom class="fence" fromto="-2 2 3 -2 -2 3"/>

    <body name="frame" pos="0 0 1.5">
      <freejoint name="frame"/>
      <geom type="box" size="0.06 0.04 0.025" mass="0.64" rgba="0.12 0.4 0.72 1"/>
      <site name="centre" size="0.005"/>
      <geom class="arm" fromto="0 0 0 0.12 0.12 0"/>
      <geom class="arm" fromto="0 0 0 -0.12 0.12 0"/>
      <geom class="arm" fromto="0 0 0 -0.12 -0.12 0"/>
      <geom class="arm" fromto="0 0 0 0.12 -0.12 0"/>
      <geom class="rotor" pos="0.12 0.12 0.015"/>
      <geom class="rotor" pos="-0.12 0.12 0.015"/>
      <geom class="rotor" pos="-0.12 -0.12 0.015"/>
      <geom class="rotor" pos="0.12 -0.12 0.015"/>
      <site name="front_left" pos="0.12 0.12 0.015" size="0.005"/>
      <site name="rear_left" pos="-0.12 0.12 0.015" size="0.005"/>
      <site name="rear_right" pos="-0.12 -0.12 0.015" size="0.005"/>
      <site name="front_right" pos="0.12 -0.12 0.015" size="0.005"/>
    </body>
  </worldbody>

  <actuator>
    <motor name="front_left" site="front_left" gear="0 0 1 0 0 0.02"/>
    <motor name="rear_left" site="rear_left" gear="0 0 1 0 0 -0.02"/>
    <motor name="rear_right" site="rear_right" gear="0 0 1 0 0 0.02"/>
    <motor name="front_right" site="front_right" gear="0 0 1 0 0 -0.02"/>
  </actuator>

  <keyframe>
    <key name="hover" qpos="0 0 1.5 1 0 0 0" ctrl="2.4525 2.4525 2.4525 2.4525"/>
  </keyframe>
</mujoco>
