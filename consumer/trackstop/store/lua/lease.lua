#!lua flags=allow-oom
-- Takes or renews the planner's lease for ARGV[2] milliseconds, or gives it up if that is 0.
-- ARGV[1] is the holder's token. Returns 1 if it holds the lease.
--include control
local holder = call('GET', LEASE)
if holder and holder ~= ARGV[1] then return 0 end
if ARGV[2] == '0' then return call('DEL', LEASE) * 0 end
call('SET', LEASE, ARGV[1], 'PX', ARGV[2])
return 1
