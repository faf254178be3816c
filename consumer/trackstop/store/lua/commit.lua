#!lua flags=allow-oom
-- Stores an experiment and publishes its plan together, if nobody changed it first. It runs even when
-- Redis is out of memory, since an operator must always be able to stop an experiment.
-- Returns 1, 0 if the experiment has changed, -1 if the lease was lost, or -2 if epochs to be kept are gone.
--include control
local name, expected, lease, stamp, entry, plan, deletion, gains_layer, layers, kept_epochs = unpack(ARGV, 1, 10)
if lease ~= '' and call('GET', LEASE) ~= lease then return -1 end
if (call('HGET', REVISIONS, name) or '') ~= expected then return 0 end
-- Two experiments that race for one range of a layer must not both get it.
if layers ~= '*' and (call('HGET', META, 'layers') or '') ~= layers then return 0 end
if kept_epochs ~= '0' and call('LLEN', EPOCHS) ~= tonumber(kept_epochs) then return -2 end
if gains_layer == '1' then call('HSET', META, 'layers', stamp) end
call('HSET', ENTRIES, name, entry)
call('HSET', REVISIONS, name, stamp)
call('HSET', META, 'stamp', stamp)
if kept_epochs == '0' then call('UNLINK', EPOCHS) end
for index = 11, #ARGV do call('RPUSH', EPOCHS, ARGV[index]) end
if call('HGET', PLANS, name) ~= plan then
  call('HSET', PLANS, name, plan)
  call('SET', PLANS_STAMP, stamp)
end
if deletion ~= '' then call('SADD', PENDING_DELETIONS, deletion) end
return 1
