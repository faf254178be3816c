#!lua flags=allow-oom
-- Stores an experiment and publishes its plan together, if nobody changed it first. It runs even when
-- Redis is out of memory, since an operator must always be able to stop an experiment.
-- Returns 1, 0 if the experiment has changed, or -1 if the lease was lost.
--include control
local name, expected, lease, stamp, entry, plan, grave, kept_epochs = unpack(ARGV, 1, 8)
if lease ~= '' and call('GET', LEASE) ~= lease then return -1 end
if (call('HGET', REVISIONS, name) or '') ~= expected then return 0 end
call('HSET', ENTRIES, name, entry)
call('HSET', REVISIONS, name, stamp)
call('HSET', META, 'stamp', stamp)
if kept_epochs == '0' then call('UNLINK', EPOCHS) end
for index = 9, #ARGV do call('RPUSH', EPOCHS, ARGV[index]) end
if call('HGET', PLANS, name) ~= plan then
  call('HSET', PLANS, name, plan)
  call('SET', PLANS_STAMP, stamp)
end
if grave ~= '' then call('SADD', GRAVES, grave) end
return 1
