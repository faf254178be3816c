#!lua flags=no-writes
-- Returns the watermark and, if ARGV[1] is given, every tally's stamp.
--include shard
return {watermark(), ARGV[1] and call('HGETALL', STAMPS) or {}}
