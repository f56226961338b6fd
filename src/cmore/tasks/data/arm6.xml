<!-- A six-joint arm with a UR5e's published link lengths, masses, joint ranges and torque limits.
     Each body is one Denavit-Hartenberg step; the inertias are those of plain capsules. -->
<mujoco model="arm6">
  <compiler angle="degree"/>
  <option timestep="0.01" integrator="implicitfast">
    <flag contact="disable"/>
  </option>
  <default>
    <joint axis="0 0 1" range="-360 360" armature="0.1"/>
    <geom type="capsule" size="0.05"/>
    <position kp="2000" kv="200" forcerange="-150 150"/>
    <default class="wrist">
      <position kp="400" kv="40" forcerange="-28 28"/>
    </default>
  </default>
  <worldbody>
    <body name="shoulder" pos="0 0 0.1625" gravcomp="1">
      <joint name="pan"/>
      <geom fromto="0 0 -0.06 0 0 0" mass="3.761"/>
      <body name="upper_arm" euler="90 0 0" gravcomp="1">
        <joint name="lift"/>
        <geom fromto="0 0 0.113 -0.425 0 0.113" mass="8.058"/>
        <body name="forearm" pos="-0.425 0 0" gravcomp="1">
          <joint name="elbow"/>
          <geom fromto="0 0 0 -0.3922 0 0" mass="2.846"/>
          <body name="wrist1" pos="-0.3922 0 0" gravcomp="1">
            <joint name="wrist1"/>
            <geom fromto="0 0 0.05 0 0 0.1333" mass="1.37"/>
            <body name="wrist2" pos="0 0 0.1333" euler="90 0 0" gravcomp="1">
              <joint name="wrist2"/>
              <geom fromto="0 0 0.04 0 0 0.0997" mass="1.3"/>
              <body name="wrist3" pos="0 0 0.0997" euler="-90 0 0" gravcomp="1">
                <joint name="wrist3"/>
                <geom fromto="0 0 0.06 0 0 0.0996" size="0.035" mass="0.365"/>
                <site name="tool" pos="0 0 0.0996"/>
              </body>
            </body>
          </body>
        </body>
      </body>
    </body>
  </worldbody>
  <actuator>
    <position joint="pan"/>
    <position joint="lift"/>
    <position joint="elbow"/>
    <position joint="wrist1" class="wrist"/>
    <position joint="wrist2" class="wrist"/>
    <position joint="wrist3" class="wrist"/>
  </actuator>
  <sensor>
    <framepos objtype="site" objname="tool"/>
  </sensor>
</mujoco>
