-- For each user, the assignment that stands: the stored one, or else the proposal, which is then stored.
-- KEYS[i] is the user's hash. ARGV[i] is the user's 8-byte field, followed by the proposal if there is one.
-- The reply has a pair for each user whose proposal does not stand: i, then the stored assignment or the
-- error of a refused write. So a Redis that is full or read-only can still name the arms of known users.
local call, protected_call, sub, arguments = redis.call, redis.pcall, string.sub, ARGV
local others = {}
for i, key in ipairs(KEYS) do
  local field, proposal = sub(arguments[i], 1, 8), sub(arguments[i], 9)
  local stored = call('HGET', key, field)
  if stored then
    if stored ~= proposal then others[#others + 1] = {i, stored} end
  elseif proposal ~= '' then
    local written = protected_call('HSET', key, field, proposal)
    if type(written) == 'table' then others[#others + 1] = {i, written} end
  end
end
return others
