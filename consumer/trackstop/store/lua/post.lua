#!lua flags=allow-oom
-- Posts the planner's latest report, unless the lease was lost or the experiment has changed since.
--include control
local name, expected, lease, stamp, report = unpack(ARGV)
if call('GET', LEASE) ~= lease or call('HGET', REVISIONS, name) ~= expected then return 0 end
call('HSET', REPORTS, name, report)
call('HSET', REPORT_STAMPS, name, stamp)
return 1
