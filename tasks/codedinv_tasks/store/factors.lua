-- A log of factors is a list under its matrix, and LOG:news is a stream that wakes its readers.
-- An entry is "STEP ATTEMPT " and a record. A reader says how many entries it knows, and the
-- attempt of the last. If the list no longer begins with those, it gets nothing and adds nothing.
local log, known, last = ARGV[3], tonumber(ARGV[4]), ARGV[5]
local function agrees()
  return known == 0 or string.match(redis.call('LINDEX', log, known - 1) or '', ' (%w+) ') == last
end
local function announce()
  redis.call('XADD', log .. ':news', 'MAXLEN', 1, '*', 'news', 1)
  for _, key in ipairs({log, log .. ':news'}) do redis.call('PEXPIRE', key, KEEP, 'NX') end
end

--- log_read
return agrees() and redis.call('LRANGE', log, known, -1)

--- log_append
-- Add a step unless another copy is there, and return what is new.
if not agrees() then return false end
local fresh = redis.call('LRANGE', log, known, -1)
for _, entry in ipairs(fresh) do
  if string.match(entry, '%S+') == string.match(ARGV[6], '%S+') then return fresh end
end
redis.call('RPUSH', log, ARGV[6])
announce()
table.insert(fresh, ARGV[6])
return fresh

--- log_cut
-- Remove the last known entry and all after it, and return them.
if not agrees() then return {} end
local dropped = redis.call('LRANGE', log, known - 1, -1)
redis.call('RPOP', log, #dropped)
announce()
return dropped

--- log_announce
announce()
