"""The region's outline and the obstacles, from a map, in the local frame of the sites."""
