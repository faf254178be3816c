#!lua
-- Adds to the activity of live tallies: see activity.py. KEYS: the shard's, the writer's.
-- ARGV: the writer's step, a stamp, then triples of a tally, a page's field, and (bin, count) pairs.
--include shard
take_step(KEYS[SHARD_KEYS + 1], tonumber(ARGV[1]))
local EMPTY_PAGE, MOST_PAGES, LARGEST_COUNT = string.rep('\0', 4 * 64), 4096, 2 ^ 32 - 1

-- All streams lose the same time, so that none of them seems to have been silent in it.
local function drop_oldest_pages(key)
  local fields, oldest = call('HKEYS', key), math.huge
  for _, field in ipairs(fields) do oldest = min(oldest, (read('>I4', field, 2))) end
  for _, field in ipairs(fields) do
    if read('>I4', field, 2) == oldest then call('HDEL', key, field) end
  end
end

local may_drop = true -- Once a call, since it looks at every page.
for index = 3, #ARGV, 3 do
  local tally, field, additions = ARGV[index], ARGV[index + 1], ARGV[index + 2]
  if call('HSTRLEN', SPECS, tally) > 0 then
    local key = tally_key('activity', tally)
    local page, is_news = call('HGET', key, field) or EMPTY_PAGE, false
    for at = 1, #additions, 5 do
      local bin, count = read('>BI4', additions, at)
      local old = read('>I4', page, 4 * bin + 1)
      page = sub(page, 1, 4 * bin) .. pack('>I4', min(old + count, LARGEST_COUNT)) .. sub(page, 4 * bin + 5)
      is_news = is_news or old == 0
    end
    if call('HSET', key, field, page) == 1 and call('HLEN', key) > MOST_PAGES then
      if may_drop then drop_oldest_pages(key) else call('HDEL', key, field) end
      may_drop = false
    end
    if is_news then call('HSET', STAMPS, tally, ARGV[2]) end
  end
end
return 0
