-- Which rows a user is counted in. A *place* is one row for each of a tally's metrics, shared by the exposures
-- of one epoch between two instants. maturity.py explains `due`.
local STEPS_A_WAIT = 40

local places = {}

local function due_step(wait_time) return max(1, floor(wait_time / (STEPS_A_WAIT * 2e6))) * 2e6 end

local function place_of(spec, ts, epoch, held, lateness, due)
  local place = spec.last_place
  if place and ts >= place.from and ts < place.to and epoch == place.epoch
    and held == place.held and lateness == place.lateness and due == place.due then
    return place
  end

  local metrics, from = spec.metrics, ts - ts % spec.width
  local to = from + spec.width
  for index = 1, #metrics do
    local wait_time = metrics[index].longest + (lateness or spec.lateness)
    local step = due_step(wait_time)
    local start = ts - (ts + wait_time) % step
    if start > from then from = start end
    if start + step < to then to = start + step end
  end
  spec.places = spec.places or {}
  place = spec.places[from]
  while place and not (epoch == place.epoch and held == place.held and lateness == place.lateness and due == place.due) do
    place = place.other
  end
  if not place then
    place = {
      spec = spec, from = from, to = to, epoch = epoch, held = held, lateness = lateness, due = due,
      other = spec.places[from], rows = {}, new_users = {},
    }
    spec.places[from], places[#places + 1] = place, place
  end
  spec.last_place = place
  return place
end

local function place_of_exposure(spec, exposure)
  return place_of(spec, exposure.ts, exposure.epoch, exposure.held, exposure.lateness, exposure.due)
end

local function due_of(place, metric)
  if place.due then return place.due end
  local wait_time = metric.longest + (place.lateness or place.spec.lateness)
  local step = due_step(wait_time)
  local due = (floor((place.from + wait_time) / step) + 1) * step / 1e6
  if place.held and place.held >= due then
    return (floor((place.held - 1) * 1e6 / step) + 1) * step / 1e6 + 1
  end
  return due
end

-- The pending change to one cell of the metric with this index.
local function cell_at(place, index, cell)
  local spec, cells = place.spec, place.rows[index]
  local metric = spec.metrics[index]
  local numbers = (metric.per or metric.covariate) and PAIRED or PLAIN
  if not cells then
    local slice = floor(place.from / spec.width)
    cells = pending_row(pack(ROW, series_of(spec.tally, index), due_of(place, metric), place.epoch, slice), numbers)
    place.rows[index] = cells
  end
  return cells[cell] or pending_cell(cells, cell, numbers)
end

local function add_users(place, cell, users) place.new_users[cell] = (place.new_users[cell] or 0) + users end

local function write_places()
  for _, place in ipairs(places) do
    for cell, users in pairs(place.new_users) do
      for index = 1, users ~= 0 and #place.spec.metrics or 0 do
        local change = cell_at(place, index, cell)
        change[1] = change[1] + users
      end
    end
  end
  write_rows()
end
