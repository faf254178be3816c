#!lua flags=allow-oom
-- Drops the name of an experiment whose entry or epochs Redis has lost, if nobody changed it first. This is no
-- deletion: its counts and its plan stay, and a consumer restores it from the journal.
--include control
local name, expected, stamp = unpack(ARGV)
if call('HGET', REVISIONS, name) ~= expected then return 0 end
call('HDEL', REVISIONS, name)
call('HSET', META, 'stamp', stamp)
return 1
