#!lua flags=allow-oom
-- Ends a pending deletion, even when Redis is full. ARGV: it, then the one that follows it, if any.
--include control
if ARGV[2] then call('SADD', PENDING_DELETIONS, ARGV[2]) end
return call('SREM', PENDING_DELETIONS, ARGV[1])
