"""The filter as a ROS 2 node, and a simulated robot to try it on.

Only `node`, `plant_node` and `runtime` need ROS. The rest reads messages by their fields alone.
Once the node has a state it publishes in every period: a decision, or else the backup's input.
"""
