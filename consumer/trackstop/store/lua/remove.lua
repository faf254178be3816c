#!lua flags=allow-oom
-- Deletes an experiment from the catalog, if nobody changed it first. Its counts wait in PENDING_DELETIONS.
--include control
local name, expected, stamp, uid, name_hash, deletion = unpack(ARGV)
if call('HGET', REVISIONS, name) ~= expected then return 0 end
for _, key in ipairs({ENTRIES, REVISIONS, PLANS, REPORTS, REPORT_STAMPS}) do call('HDEL', key, name) end
call('UNLINK', EPOCHS)
call('SADD', DELETED, uid, name_hash)
call('SADD', PENDING_DELETIONS, deletion)
call('HSET', META, 'stamp', stamp)
call('SET', PLANS_STAMP, stamp)
return 1
