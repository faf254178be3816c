#!lua flags=allow-oom
-- Merges some of a tally's mature rows into one row an epoch, and one a slice for the arrivals. Readers get
-- the same counts before and after. ARGV: the tally, its number of segments, the seconds for which a mature
-- row is left as it is. Returns 1 if more remain.
--include shard
--include rows
local tally, segments = ARGV[1], tonumber(ARGV[2])
local BY_EPOCH, BY_SLICE, ROWS_AT_ONCE, CELLS_AT_ONCE = 0, 1, 100, 500

local last_due = max(floor(watermark() / 1e6) - tonumber(ARGV[3]), 0)
local first, past = pack('>c4I4', tally, BY_SLICE + 1), pack('>c4I4', tally, last_due + 1)
local rows, work = call('ZRANGEBYLEX', INDEX, '[' .. first, '(' .. past, 'LIMIT', 0, ROWS_AT_ONCE), 0
for _, row in ipairs(rows) do
  if work >= CELLS_AT_ONCE then break end
  local _, _, epoch, slice = read(ROW, row)
  local by_epoch, by_slice = pack(ROW, tally, BY_EPOCH, epoch, 0), pack(ROW, tally, BY_SLICE, 0, slice)
  local stored = call('HGET', ROWS, row)
  for cell = 0, #stored / CELL_SIZE - 1 do
    local users, nonzero, total, total_low, squares, squares_low = read(CELL, stored, cell * CELL_SIZE + 1)
    if users ~= 0 or nonzero ~= 0 or total ~= 0 or squares ~= 0 then
      add_to_cell(pending_cell(by_epoch, cell), users, nonzero, total, total_low, squares, squares_low)
      add_to_cell(pending_cell(by_slice, cell % segments), users, 0, 0, 0, 0, 0)
    end
  end
  work = work + #stored / CELL_SIZE
  call('HDEL', ROWS, row)
  call('ZREM', INDEX, row)
end
write_rows()
return (work >= CELLS_AT_ONCE or #rows == ROWS_AT_ONCE) and 1 or 0
