#!lua flags=no-writes
-- Returns the server's seconds and microseconds, or nothing if this user may not ask.
-- KEYS: any one, by which a Cluster picks the server.
local time = redis.pcall('TIME')
return time.err and {} or time
