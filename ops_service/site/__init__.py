"""The site file: what it may say, reading it, checking it and proposing one."""
