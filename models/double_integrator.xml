<mujoco model="double integrator">
  <!-- A unit mass on a rail: p' = v, v' = u. RK4 integrates this exactly. -->
  <option timestep="0.01" integrator="RK4" gravity="0 0 0">
    <flag contact="disable"/>
  </option>
  <statistic center="5 0 0.5" extent="12"/>
  <visual>
    <global azimuth="90" elevation="-20"/>
    <headlight ambient="0.4 0.4 0.4"/>
  </visual>

  <asset>
    <texture type="skybox" builtin="gradient" rgb1="0.55 0.7 0.88" rgb2="0.93 0.95 0.98" width="32" height="192"/>
    <texture name="tiles" type="2d" builtin="checker" rgb1="0.72 0.74 0.77" rgb2="0.62 0.64 0.68" width="64" height="64"/>
    <material name="floor" texture="tiles" texrepeat="1 1" texuniform="true"/>
  </asset>

  <worldbody>
    <light directional="true" pos="0 -4 8" dir="0.2 0.4 -1" diffuse="0.4 0.4 0.4"/>
    <geom name="floor" type="plane" size="150 6 1" material="floor"/>
    <geom name="rail" type="box" size="150 0.04 0.02" pos="0 0 0.02" rgba="0.25 0.27 0.3 1"/>
    <!-- Only a marker: the front of the mass touches it at p = 10, and passes through. -->
    <geom name="wall" type="box" size="0.05 1.5 0.8" pos="10.35 0 0.8" rgba="0.85 0.3 0.25 0.6"/>
    <body name="mass" pos="0 0 0.34">
      <joint name="slide" type="slide" axis="1 0 0"/>
      <geom name="mass" type="box" size="0.3 0.3 0.3" mass="1" rgba="0.15 0.45 0.8 1"/>
    </body>
  </worldbody>

  <actuator>
    <motor name="force" joint="slide" ctrlrange="-10 10"/>
  </actuator>
</mujoco>
