-- The operations that batch.py sends, and what became of their events.
local OPERATION, HEAD_BYTES = '>Bc8I4I4c0', 17 -- outcome, user, the low bits of its hash, a record of new items
local DUPLICATE, SILENT = 3, 4
local UNCHANGED = {DUPLICATE, DUPLICATE, [SILENT] = SILENT} -- the outcome to report when a record stays as it was
local ASSIGNMENT_NAME, ASSIGNMENT_BUCKETS, EPOCH_AT = PREFIX .. 'a:%08x:%04x', 65536, 17

local events = {0, 0, 0, 0} -- by outcome

local function with_assigned_epoch(low, user, text)
  local spec = spec_of((read('>xxI4', text)))
  local assignment = spec and call('HGET', format(ASSIGNMENT_NAME, spec.uid, low % ASSIGNMENT_BUCKETS), user)
  if not assignment then return text end
  return sub(text, 1, EPOCH_AT - 1) .. sub(assignment, 4, 7) .. sub(text, EPOCH_AT + 4)
end

local function fold_any(operations, with_lookups, handed)
  local at, length = 1, #operations
  while at <= length do
    local outcome, user, low, text, after = read(OPERATION, operations, at)
    if with_lookups then text = with_assigned_epoch(low, user, text) end
    local bucket = bucket_of(low)
    if not merge(bucket, user, call('HGET', bucket, user), text, handed) then outcome = UNCHANGED[outcome] end
    events[outcome], at = events[outcome] + 1, after
  end
end
