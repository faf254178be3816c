#!lua flags=allow-oom
-- Has some buckets watched, which no event may touch for a long time. KEYS: the shard's, then the buckets.
-- With ARGV[1], it also marks those that exist, for a store that was written before it had a bitmap.
--include shard
if ARGV[1] then update_bits({}, declared_buckets(), bucket_bit) end
return 0
