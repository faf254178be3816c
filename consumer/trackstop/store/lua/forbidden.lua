#!lua flags=no-writes
-- Returns those of the commands in ARGV that this user may not run on KEYS[1]. It runs none of them.
local key, forbidden = KEYS[1], {}
for _, command in ipairs(ARGV) do
  local allowed = false
  for length = 0, 5 do -- Some versions check the number of arguments too.
    local answered, answer = pcall(redis.acl_check_cmd, command, unpack({key, key, key, key, key}, 1, 5 - length))
    if answered then
      allowed = answer
      break
    end
  end
  if not allowed then forbidden[#forbidden + 1] = command end
end
return forbidden
