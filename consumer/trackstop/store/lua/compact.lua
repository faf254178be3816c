#!lua flags=allow-oom
-- Merges some of a metric's mature rows into one row an epoch, and one a slice for the arrivals. Readers get
-- the same counts before and after. Returns 1 if more remain.
-- ARGV: the series, the numbers in its cells, the number of segments, the seconds for which a mature row is left,
-- the tally.
--include shard
--include specs
--include rows
local series, numbers, segments = read('>I4', ARGV[1]), tonumber(ARGV[2]), tonumber(ARGV[3])
local BY_EPOCH, BY_SLICE, ROWS_AT_ONCE, CELLS_AT_ONCE = 0, 1, 100, 500

local last_due = max(floor(watermark() / 1e6) - tonumber(ARGV[4]), 0)
local first, past = pack('>I4I4', series, BY_SLICE + 1), pack('>I4I4', series, last_due + 1)
local rows, work = call('ZRANGEBYLEX', INDEX, '[' .. first, '(' .. past, 'LIMIT', 0, ROWS_AT_ONCE), 0
for _, row in ipairs(rows) do
  if work >= CELLS_AT_ONCE then break end
  local _, _, epoch, slice = read(ROW, row)
  local stored = move_row(row, pack(ROW, series, BY_EPOCH, epoch, 0), numbers)
  local cells = #stored / (8 * numbers)
  for cell = 0, cells - 1 do
    local users = read('<d', stored, 8 * numbers * cell + 1)
    if users ~= 0 then
      local by_slice = pending_row(pack(ROW, series, BY_SLICE, 0, slice), numbers)
      local change = pending_cell(by_slice, cell % segments, numbers)
      change[1] = change[1] + users
    end
  end
  work = work + cells
end
write_rows()
if #rows > 0 then call('HINCRBY', details_key(tonumber(ARGV[5])), 'merges', 1) end
return (work >= CELLS_AT_ONCE or #rows == ROWS_AT_ONCE) and 1 or 0
