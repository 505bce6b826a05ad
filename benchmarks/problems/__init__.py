"""What the studies solve: functions, tables and simulators, mostly over the unit cube."""
