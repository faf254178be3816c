-- The keys that every script on the catalog declares first, in the order of layout.CONTROL_KEYS.
local META, ENTRIES, REVISIONS, PLANS, PLANS_STAMP, REPORTS, REPORT_STAMPS, GRAVES, DELETED, LEASE, EPOCHS =
  unpack(KEYS)
local call = redis.call
