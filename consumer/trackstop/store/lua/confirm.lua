#!lua flags=allow-oom
-- Notes the end of a round of planning. ARGV: the lease's token, the note.
--include control
if call('GET', LEASE) == ARGV[1] then call('HSET', META, 'confirmed', ARGV[2]) end
return 0
