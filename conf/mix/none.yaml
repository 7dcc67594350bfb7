# @package _global_
# The link as it is configured, alone.
links: [{}]
