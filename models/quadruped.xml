<mujoco model="quadruped">
  <!-- A 12 kg quadruped on position servos, in a pen of 4 m by 3 m with three pillars. -->
  <compiler angle="radian"/>
  <option timestep="0.01" integrator="implicitfast"/>
  <statistic center="0 0 0.2" extent="2.2"/>
  <visual>
    <global azimuth="115" elevation="-42"/>
    <map shadowclip="1.6"/>
    <headlight ambient="0.4 0.4 0.4" diffuse="0.4 0.4 0.4" specular="0 0 0"/>
  </visual>

  <asset>
    <texture type="skybox" builtin="gradient" rgb1="0.55 0.7 0.88" rgb2="0.93 0.95 0.98" width="32" height="192"/>
    <material name="ground" rgba="0.62 0.72 0.58 1"/>
    <material name="paving" rgba="0.86 0.85 0.81 1"/>
    <material name="paint" rgba="0.12 0.4 0.72 1"/>
    <material name="metal" rgba="0.8 0.82 0.85 1"/>
    <material name="rubber" rgba="0.14 0.15 0.17 1"/>
    <material name="lamp" rgba="0.98 0.75 0.15 1" emission="0.5"/>
    <material name="wood" rgba="0.72 0.56 0.38 1"/>
    <material name="brick" rgba="0.85 0.25 0.2 1"/>
  </asset>

  <default>
    <geom type="capsule"/>
    <default class="obstacle">
      <geom contype="0" conaffinity="1"/>
      <default class="pillar"><geom size="0.15 0.17" material="brick"/></default>
      <default class="rail"><geom size="0.02" material="wood"/></default>
    </default>
    <default class="drawn">
      <geom contype="0" conaffinity="0" mass="0"/>
      <default class="post"><geom type="box" size="0.03 0.03 0.19" material="wood"/></default>
    </default>
    <default class="robot">
      <!-- Its parts meet the world, but not each other. -->
      <geom contype="1" conaffinity="0"/>
      <joint axis="0 1 0" armature="0.02" damping="0.1"/>
      <position kp="180" kv="2.2" forcerange="-30 30" inheritrange="1"/>
      <site size="0.01" group="4"/>
      <default class="roll"><joint axis="1 0 0" range="-0.7 0.7"/></default>
      <default class="pitch"><joint range="-0.6 2"/></default>
      <default class="knee"><joint range="-2.6 -0.4"/></default>
      <default class="hip"><geom type="cylinder" size="0.045 0.03" zaxis="0 1 0" mass="0.5" material="rubber" contype="0"/></default>
      <default class="thigh"><geom size="0.024" fromto="0 0 0 0 0 -0.18" mass="0.5" material="metal"/></default>
      <default class="shank"><geom size="0.013" fromto="0 0 0 0 0 -0.16" mass="0.15" material="rubber" contype="0"/></default>
      <default class="foot"><geom type="sphere" size="0.022" pos="0 0 -0.18" mass="0.05" material="rubber"/></default>
    </default>
  </default>

  <worldbody>
    <light directional="true" pos="0 0 4" dir="-0.3 0.4 -1" diffuse="0.4 0.4 0.4"/>
    <geom name="ground" class="obstacle" type="plane" size="0 0 1" material="ground"/>
    <geom class="drawn" type="plane" size="2 1.5 1" pos="0 0 0.002" material="paving"/>
    <geom name="pillar_1" class="pillar" pos="0.9 0.45 0.17"/>
    <geom name="pillar_2" class="pillar" pos="-0.9 0.5 0.17"/>
    <geom name="pillar_3" class="pillar" pos="0 -0.6 0.17"/>
    <geom class="rail" fromto="-2 -1.5 0.3 2 -1.5 0.3"/>
    <geom class="rail" fromto="2 -1.5 0.3 2 1.5 0.3"/>
    <geom class="rail" fromto="2 1.5 0.3 -2 1.5 0.3"/>
    <geom class="rail" fromto="-2 1.5 0.3 -2 -1.5 0.3"/>
    <geom class="post" pos="-2 -1.5 0.19"/>
    <geom class="post" pos="-2 1.5 0.19"/>
    <geom class="post" pos="-1 -1.5 0.19"/>
    <geom class="post" pos="-1 1.5 0.19"/>
    <geom class="post" pos="0 -1.5 0.19"/>
    <geom class="post" pos="0 1.5 0.19"/>
    <geom class="post" pos="1 -1.5 0.19"/>
    <geom class="post" pos="1 1.5 0.19"/>
    <geom class="post" pos="2 -1.5 0.19"/>
    <geom class="post" pos="2 1.5 0.19"/>
    <geom class="post" pos="-2 -0.5 0.19"/>
    <geom class="post" pos="-2 0.5 0.19"/>
    <geom class="post" pos="2 -0.5 0.19"/>
    <geom class="post" pos="2 0.5 0.19"/>

    <body name="trunk" pos="0 0 0.242" childclass="robot">
      <freejoint name="trunk"/>
      <geom name="trunk" size="0.075" fromto="-0.19 0 0.01 0.19 0 0.01" mass="2.2" material="paint"/>
      <geom class="drawn" type="box" size="0.2 0.082 0.04" pos="0 0 0.005" mass="5" material="paint"/>
      <geom class="drawn" type="box" size="0.11 0.05 0.012" pos="-0.03 0 0.082" material="metal"/>
      <geom class="drawn" type="box" size="0.05 0.055 0.034" pos="0.255 0 0.065" material="metal"/>
      <geom class="drawn" type="box" size="0.004 0.046 0.02" pos="0.304 0 0.068" material="rubber"/>
      <geom class="drawn" type="sphere" size="0.011" pos="0.305 0.024 0.068" material="lamp"/>
      <geom class="drawn" type="sphere" size="0.011" pos="0.305 -0.024 0.068" material="lamp"/>
      <!-- Not drawn. Seen from above it covers the robot, wherever the gait puts the legs. -->
      <geom name="outline" class="drawn" size="0.24" fromto="-0.2 0 0 0.17 0 0" group="4" rgba="1 1 1 0.2"/>
      <site name="front" pos="0.17 0 0"/>
      <site name="rear" pos="-0.2 0 0"/>
      <body name="front_left_hip" pos="0.19 0.11 0">
        <joint name="front_left_roll" class="roll"/>
        <geom class="hip"/>
        <body name="front_left_thigh">
          <joint name="front_left_pitch" class="pitch"/>
          <geom class="thigh"/>
          <body name="front_left_shank" pos="0 0 -0.18">
            <joint name="front_left_knee" class="knee"/>
            <geom class="shank"/>
            <geom name="front_left_foot" class="foot"/>
          </body>
        </body>
      </body>
      <body name="front_right_hip" pos="0.19 -0.11 0">
        <joint name="front_right_roll" class="roll"/>
        <geom class="hip"/>
        <body name="front_right_thigh">
          <joint name="front_right_pitch" class="pitch"/>
          <geom class="thigh"/>
          <body name="front_right_shank" pos="0 0 -0.18">
            <joint name="front_right_knee" class="knee"/>
            <geom class="shank"/>
            <geom name="front_right_foot" class="foot"/>
          </body>
        </body>
      </body>
      <body name="rear_left_hip" pos="-0.19 0.11 0">
        <joint name="rear_left_roll" class="roll"/>
        <geom class="hip"/>
        <body name="rear_left_thigh">
          <joint name="rear_left_pitch" class="pitch"/>
          <geom class="thigh"/>
          <body name="rear_left_shank" pos="0 0 -0.18">
            <joint name="rear_left_knee" class="knee"/>
            <geom class="shank"/>
            <geom name="rear_left_foot" class="foot"/>
          </body>
        </body>
      </body>
      <body name="rear_right_hip" pos="-0.19 -0.11 0">
        <joint name="rear_right_roll" class="roll"/>
        <geom class="hip"/>
        <body name="rear_right_thigh">
          <joint name="rear_right_pitch" class="pitch"/>
          <geom class="thigh"/>
          <body name="rear_right_shank" pos="0 0 -0.18">
            <joint name="rear_right_knee" class="knee"/>
            <geom class="shank"/>
            <geom name="rear_right_foot" class="foot"/>
          </body>
        </body>
      </body>
    </body>
  </worldbody>

  <actuator>
    <position name="front_left_roll" joint="front_left_roll" class="robot"/>
    <position name="front_left_pitch" joint="front_left_pitch" class="robot"/>
    <position name="front_left_knee" joint="front_left_knee" class="robot"/>
    <position name="front_right_roll" joint="front_right_roll" class="robot"/>
    <position name="front_right_pitch" joint="front_right_pitch" class="robot"/>
    <position name="front_right_knee" joint="front_right_knee" class="robot"/>
    <position name="rear_left_roll" joint="rear_left_roll" class="robot"/>
    <position name="rear_left_pitch" joint="rear_left_pitch" class="robot"/>
    <position name="rear_left_knee" joint="rear_left_knee" class="robot"/>
    <position name="rear_right_roll" joint="rear_right_roll" class="robot"/>
    <position name="rear_right_pitch" joint="rear_right_pitch" class="robot"/>
    <position name="rear_right_knee" joint="rear_right_knee" class="robot"/>
  </actuator>

  <keyframe>
    <key name="standing" qpos="0 0 0.242 1 0 0 0 0 0.91 -1.82 0 0.91 -1.82 0 0.91 -1.82 0 0.91 -1.82"
         ctrl="0 0.91 -1.82 0 0.91 -1.82 0 0.91 -1.82 0 0.91 -1.82"/>
  </keyframe>
</mujoco>
