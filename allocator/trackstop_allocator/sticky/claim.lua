-- For each user, the assignment that stands: the stored one, or else the proposal, which is then stored.
-- KEYS[i] is the user's hash. ARGV[i] is the user's 8-byte field, followed by the proposal if there is one.
-- A reply is the assignment, '' for an unknown user with no proposal, or the error of a refused write: a Redis
-- that is full or read-only can still name the arms of known users.
local replies = {}
for i, key in ipairs(KEYS) do
  local field, proposal = string.sub(ARGV[i], 1, 8), string.sub(ARGV[i], 9)
  local reply = redis.call('HGET', key, field)
  if not reply then
    reply = proposal
    if proposal ~= '' then
      local written = redis.pcall('HSET', key, field, proposal)
      if type(written) == 'table' then
        reply = written
      end
    end
  end
  replies[i] = reply
end
return replies
