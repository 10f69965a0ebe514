<mujoco model="arm">
  <!-- A torque-driven arm of seven joints on a table, with a ball that scenarios move. -->
  <compiler angle="radian"/>
  <option timestep="0.005" integrator="implicitfast"/>
  <statistic center="0.3 0 0.3" extent="1.4"/>
  <visual>
    <global azimuth="150" elevation="-20"/>
    <headlight ambient="0.35 0.35 0.35"/>
  </visual>

  <asset>
    <texture type="skybox" builtin="gradient" rgb1="0.55 0.7 0.88" rgb2="0.93 0.95 0.98" width="32" height="192"/>
    <material name="paint" rgba="0.12 0.4 0.72 1"/>
    <material name="metal" rgba="0.8 0.82 0.85 1"/>
    <material name="wood" rgba="0.72 0.56 0.38 1"/>
  </asset>

  <default>
    <joint damping="0.5"/>
    <geom type="capsule"/>
  </default>

  <worldbody>
    <light directional="true" pos="0 0 3" dir="-0.3 0.2 -1" diffuse="0.4 0.4 0.4"/>
    <geom name="table" type="box" size="0.65 0.8 0.03" pos="0.35 0 -0.03" material="wood"/>
    <body name="ball" mocap="true" pos="0.55 0 0.19">
      <geom name="ball" type="sphere" size="0.08" rgba="0.85 0.25 0.2 1"/>
    </body>

    <body name="pedestal">
      <geom type="cylinder" size="0.09 0.025" pos="0 0 0.025" material="paint"/>
      <body name="turret" pos="0 0 0.12">
        <joint name="shoulder_pan" axis="0 0 1" range="-2.8 2.8" armature="0.4"/>
        <geom name="turret" size="0.06" fromto="0 0 0 0 0 0.16" mass="3.0" material="metal"/>
        <body name="shoulder" pos="0 0 0.16">
          <joint name="shoulder_lift" axis="0 1 0" range="-1.7 1.7" armature="0.4"/>
          <geom name="shoulder" size="0.055" fromto="0 0 0 0 0 0.2" mass="3.0" material="paint"/>
          <body name="upper_arm" pos="0 0 0.2">
            <joint name="upper_roll" axis="0 0 1" range="-2.8 2.8" armature="0.3"/>
            <geom name="upper_arm" size="0.05" fromto="0 0 0 0 0 0.2" mass="2.5" material="metal"/>
            <body name="elbow" pos="0 0 0.2">
              <joint name="elbow" axis="0 1 0" range="-2.4 2.4" armature="0.3"/>
              <geom name="elbow" size="0.045" fromto="0 0 0 0 0 0.19" mass="2.0" material="paint"/>
              <body name="forearm" pos="0 0 0.19">
                <joint name="forearm_roll" axis="0 0 1" range="-2.8 2.8" armature="0.15"/>
                <geom name="forearm" size="0.04" fromto="0 0 0 0 0 0.19" mass="1.5" material="metal"/>
                <body name="wrist" pos="0 0 0.19">
                  <joint name="wrist_bend" axis="0 1 0" range="-1.9 1.9" armature="0.15"/>
                  <geom name="wrist" size="0.035" fromto="0 0 0 0 0 0.09" mass="0.8" material="paint"/>
                  <body name="tool" pos="0 0 0.09">
                    <joint name="wrist_roll" axis="0 0 1" range="-2.8 2.8" armature="0.15"/>
                    <geom name="tool" size="0.025" fromto="0 0 0 0 0 0.08" mass="0.4" material="metal"/>
                    <site name="tip" pos="0 0 0.1" size="0.012" rgba="0.98 0.75 0.15 1"/>
                  </body>
                </body>
              </body>
            </body>
          </body>
        </body>
      </body>
    </body>
  </worldbody>

  <contact>
    <!-- These two share a joint's housing. -->
    <exclude body1="pedestal" body2="turret"/>
  </contact>

  <actuator>
    <motor name="shoulder_pan" joint="shoulder_pan" ctrlrange="-80 80"/>
    <motor name="shoulder_lift" joint="shoulder_lift" ctrlrange="-80 80"/>
    <motor name="upper_roll" joint="upper_roll" ctrlrange="-50 50"/>
    <motor name="elbow" joint="elbow" ctrlrange="-50 50"/>
    <motor name="forearm_roll" joint="forearm_roll" ctrlrange="-15 15"/>
    <motor name="wrist_bend" joint="wrist_bend" ctrlrange="-15 15"/>
    <motor name="wrist_roll" joint="wrist_roll" ctrlrange="-15 15"/>
  </actuator>

  <keyframe>
    <key name="ready" qpos="-0.7 0.4 0 1.5 0 1 0"/>
  </keyframe>
</mujoco>
