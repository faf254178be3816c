#!lua flags=allow-oom
-- Raises the store's format, and takes the lease from a released consumer. ARGV: the format.
--include control
if tonumber(call('HGET', META, 'format') or ARGV[1]) < tonumber(ARGV[1]) then
  call('HSET', META, 'format', ARGV[1], 'upgrading', '')
  call('DEL', LEASE)
end
return 0
