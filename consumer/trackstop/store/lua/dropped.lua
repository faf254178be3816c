-- Remembers, in a fixed size, whose conversions were dropped: see late.py. A slot holds the second of the last
-- one. Users share slots, so it can say only that a conversion may have been dropped.
local DROPPED, DROPPED_SLOTS = PREFIX .. 'dropped', 65536

local function dropped_slot(user, event) return 4 * ((read('>I4', user) + event) % DROPPED_SLOTS) end

local function set_dropped(user, event, ts)
  call('SETRANGE', DROPPED, dropped_slot(user, event), pack('>I4', max(floor(ts / 1e6), 0)))
end

local function dropped_second(user, event)
  local slot = dropped_slot(user, event)
  local text = call('GETRANGE', DROPPED, slot, slot + 3)
  return #text == 4 and read('>I4', text) or 0
end
