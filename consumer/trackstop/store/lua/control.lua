-- The keys that every script on the catalog declares first, in the order of StoreKeys.control.
local META, ENTRIES, REVISIONS, PLANS, PLANS_STAMP, REPORTS, REPORT_STAMPS, PENDING_DELETIONS, DELETED, LEASE, EPOCHS =
  unpack(KEYS)
local call = redis.call
