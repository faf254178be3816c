-- The operations that batch.py sends, what became of their events, and those that the writer is to send next.
local OPERATION_HEAD = '>Bc8I4I4' -- outcome, user, the low bits of its hash, the length of a record of new items
local OPERATION, HEAD_BYTES = OPERATION_HEAD .. 'c0', struct.size(OPERATION_HEAD)
local DUPLICATE, SILENT = 3, 4 -- Above SILENT, an outcome counts the hand-overs that brought the operation.
local UNCHANGED = {DUPLICATE, DUPLICATE, [SILENT] = SILENT} -- the outcome to report when a record stays as it was
local ASSIGNMENT_NAME, ASSIGNMENT_BUCKETS, EPOCH_AT = PREFIX .. 'a:%08x:%04x', 65536, 17

local events = {0, 0, 0, 0} -- by outcome
local next_operations = {} -- each after its user

local function put_back(outcome, user, text)
  next_operations[#next_operations + 1] = user
  next_operations[#next_operations + 1] = pack(OPERATION, outcome, user, low_bits(user), #text, text)
end

local function with_assigned_epoch(low, user, text)
  local spec = spec_of((read('>xxI4', text)))
  local assignment = spec and call('HGET', format(ASSIGNMENT_NAME, spec.uid, low % ASSIGNMENT_BUCKETS), user)
  if not assignment then return text end
  return sub(text, 1, EPOCH_AT - 1) .. sub(assignment, 4, 7) .. sub(text, EPOCH_AT + 4)
end
