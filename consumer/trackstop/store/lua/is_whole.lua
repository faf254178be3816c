#!lua flags=no-writes
-- Returns 0 if a key of the catalog is gone. KEYS: the catalog's, then every experiment's epochs.
-- ARGV: the stamp under which the caller read the experiments, and their number.
--include control
if (call('HGET', META, 'stamp') or '') ~= ARGV[1] then return 1 end
local experiments = tonumber(ARGV[2])
for _, key in ipairs({ENTRIES, REVISIONS, PLANS}) do
  if call('HLEN', key) < experiments then return 0 end
end
for index = #KEYS - experiments + 1, #KEYS do
  if call('EXISTS', KEYS[index]) == 0 then return 0 end
end
return 1
