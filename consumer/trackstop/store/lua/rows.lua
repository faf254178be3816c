-- Aggregates. A row holds one tally's cells for one (due, epoch, slice); see layout.py.
-- Changes gather in `pending` and reach Redis in a few bulk commands.
local ROW = '>c4I4I4i8'
local CELL, CELL_SIZE = '<dddddd', 48 -- users, nonzero, total (high, low), squares (high, low)

local pending, pending_rows = {}, {}

local function pending_cell(row, cell)
  local cells = pending[row]
  if not cells then
    cells = {}
    pending[row] = cells
    pending_rows[#pending_rows + 1] = row
  end
  local change = cells[cell]
  if not change then
    change = {0, 0, 0, 0, 0, 0}
    cells[cell] = change
  end
  return change
end

local function add_to_cell(change, users, nonzero, total, total_low, squares, squares_low)
  change[1], change[2] = change[1] + users, change[2] + nonzero
  if total ~= 0 or squares ~= 0 then
    change[3], change[4] = add_exactly(change[3], change[4] + total_low, total)
    change[5], change[6] = add_exactly(change[5], change[6] + squares_low, squares)
  end
end

local function changed_row(stored, cells)
  local order = {}
  for cell in pairs(cells) do order[#order + 1] = cell end
  if #order > 1 then table.sort(order) end
  local pieces, done, length = {}, 0, #stored
  for index = 1, #order do
    local change, start = cells[order[index]], order[index] * CELL_SIZE
    if start < length then add_to_cell(change, read(CELL, stored, start + 1)) end
    if done < start then
      pieces[#pieces + 1] = sub(stored, done + 1, start)
      if start > length then pieces[#pieces + 1] = string.rep('\0', start - max(done, length)) end
    end
    pieces[#pieces + 1] = pack(CELL, unpack(change))
    done = start + CELL_SIZE
  end
  pieces[#pieces + 1] = sub(stored, done + 1)
  return concat(pieces)
end

local function write_rows()
  if #pending_rows == 0 then return end
  local stored, values, new = call_in_parts('HMGET', ROWS, pending_rows), {}, {}
  for index, row in ipairs(pending_rows) do
    if not stored[index] then
      new[#new + 1] = '0'
      new[#new + 1] = row
    end
    values[2 * index - 1], values[2 * index] = row, changed_row(stored[index] or '', pending[row])
  end
  call_in_parts('HSET', ROWS, values)
  call_in_parts('ZADD', INDEX, new)
end
