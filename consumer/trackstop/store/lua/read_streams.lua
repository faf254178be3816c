#!lua flags=no-writes
-- ARGV: the tally, then for each metric wanted its stream of touched users and its wait in seconds.
-- Returns the activity's fields, its pages, and for each metric its touched users, and the mature ones of them.
--include shard
local pairs_of_pages, fields, pages, touched = call('HGETALL', tally_key('activity', ARGV[1])), {}, {}, {}
for at = 1, #pairs_of_pages, 2 do
  fields[#fields + 1], pages[#pages + 1] = pairs_of_pages[at], pairs_of_pages[at + 1]
end
local key = tally_key('touched', ARGV[1])
if call('EXISTS', key) == 1 then
  local second = floor(watermark() / 1e6)
  for at = 2, #ARGV, 2 do
    local first = ARGV[at] * 2 ^ 32
    local mature = call('ZCOUNT', key, first, first + max(second - ARGV[at + 1], 0))
    touched[#touched + 1] = {call('ZCOUNT', key, first, first + 2 ^ 32 - 1), mature}
  end
end
return {concat(fields), concat(pages), touched}
