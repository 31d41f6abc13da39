-- A log of factors is a list under its matrix, and LOG:news is a stream that wakes its readers.
-- An entry is "STEP ATTEMPT " and a record. A reader says how many entries it knows, and the
-- attempt of the last. If the list no longer begins with those, it gets nothing and adds nothing.
-- LOG:unstored is a sorted set of the attempts that are only in caches so far. An attempt's score
-- is the time until which someone has the job of copying it to the store.
local log, known, last = ARGV[3], tonumber(ARGV[4]), ARGV[5]
local unstored, now = log .. ':unstored', redis.call('TIME')[1] * 1000
local function attempt_of(entry) return string.match(entry, ' (%w+) ') end
local function agrees()
  return known == 0 or attempt_of(redis.call('LINDEX', log, known - 1) or '') == last
end
local function announce()
  redis.call('XADD', log .. ':news', 'MAXLEN', 1, '*', 'news', 1)
  for _, key in ipairs({log, log .. ':news', unstored}) do redis.call('PEXPIRE', key, KEEP, 'NX') end
end

--- log_read
return agrees() and redis.call('LRANGE', log, known, -1)

--- log_append
-- Add a step unless another copy is there, and return what is new. ARGV[7] is 0 if the store does
-- not have it yet.
if not agrees() then return false end
local fresh = redis.call('LRANGE', log, known, -1)
for _, entry in ipairs(fresh) do
  if string.match(entry, '%S+') == string.match(ARGV[6], '%S+') then return fresh end
end
redis.call('RPUSH', log, ARGV[6])
if ARGV[7] == '0' then redis.call('ZADD', unstored, now + SILENCE, attempt_of(ARGV[6])) end
announce()
table.insert(fresh, ARGV[6])
return fresh

--- log_cut
-- Remove the last known entry and all after it, and return them.
if not agrees() then return {} end
local dropped = redis.call('LRANGE', log, known - 1, -1)
redis.call('RPOP', log, #dropped)
for _, entry in ipairs(dropped) do redis.call('ZREM', unstored, attempt_of(entry)) end
announce()
return dropped

--- log_announce
announce()

--- log_copying
-- Keep the job of copying the attempt `last`. Return whether that is still to be done.
redis.call('ZADD', unstored, 'XX', now + SILENCE, last)
return redis.call('ZSCORE', unstored, last)

--- log_adopt
-- Take over the copies whose writers have fallen silent, and list their attempts.
local orphans = redis.call('ZRANGE', unstored, '-inf', '(' .. now, 'BYSCORE')
for _, attempt in ipairs(orphans) do redis.call('ZADD', unstored, now + SILENCE, attempt) end
return orphans
