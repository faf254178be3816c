#!lua flags=allow-oom
-- Clears the flags for lost keys, once the experiments that they touch carry the fault themselves.
-- ARGV: whether to clear the flag for records, and that for counts, each as 0 or 1.
--include shard
if ARGV[1] == '1' then call('SETBIT', WATCH, RECORDS_LOST, '0') end
if ARGV[2] == '1' then call('SETBIT', WATCH, COUNTS_LOST, '0') end
return 0
