#!lua flags=no-writes
-- ARGV: an experiment's name, the first epoch wanted. Returns its stamp, its entry and those epochs.
--include control
return {call('HGET', REVISIONS, ARGV[1]), call('HGET', ENTRIES, ARGV[1]), call('LRANGE', EPOCHS, ARGV[2], -1)}
