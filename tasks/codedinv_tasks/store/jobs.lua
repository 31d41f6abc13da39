-- The orchestrator's side of a job. JOBS is a set of IDs, and under JOB..id are:
--   (itself)    hash: spec, labels, status, owner, round, events, window, capped, keep,
--               done, created, progress
--   :lease      there while an orchestrator is collecting
--   :followed   there while a displaced orchestrator waits for the result
--   :events     stream: the log of this round
--   :unclaimed  sorted set: panel by block
--   :receipts   hash: panel -> receipt
--   :held       hash: panel -> its chunks' names, while those are in the data store
--   :unread     set: panels that the orchestrator has not fetched
--   :deals      hash: worker -> its steps and panels in a distributed factorisation
--   :paces      hash: worker -> its latest report of pace
local id, owner = ARGV[3], ARGV[4]
local job = JOB .. id
local parts = {':events', ':unclaimed', ':receipts', ':held', ':unread', ':deals', ':paces'}
-- A script deletes the chunks in the broker itself, and lists them for any other data store.
local released = {}
local function release(panel)
  for key in string.gmatch(redis.call('HGET', job .. ':held', panel) or '', '%S+') do
    redis.call('DEL', key)
    table.insert(released, key)
  end
  redis.call('HDEL', job .. ':held', panel)
end
local function clear()
  for _, panel in ipairs(redis.call('HKEYS', job .. ':held')) do release(panel) end
  for _, part in ipairs(parts) do redis.call('DEL', job .. part) end
  redis.call('DEL', job, job .. ':lease')
  redis.call('SREM', JOBS, id)
end
local function owned() return redis.call('HGET', job, 'owner') == owner end
local function cancelled() return redis.call('HGET', job, 'status') == 'cancelled' end

--- open
-- Take the job, making it anew if Redis has lost it, and start a round. Return its receipts.
if cancelled() then return false end
local now = redis.call('TIME')
redis.call('HSETNX', job, 'created', now[1] + now[2] / 1e6)
redis.call('HSET', job, 'status', 'running', 'owner', owner, 'events', 0, 'keep', KEEP,
           'round', ARGV[5], 'spec', ARGV[6], 'labels', ARGV[7], 'window', ARGV[8],
           'capped', ARGV[9])
redis.call('DEL', job .. ':events', job .. ':unclaimed', job .. ':unread', job .. ':deals',
           job .. ':paces')
if redis.call('GET', job .. ':followed') == owner then redis.call('DEL', job .. ':followed') end
redis.call('SET', job .. ':lease', owner, 'PX', SILENCE)
redis.call('SADD', JOBS, id)
redis.call('PEXPIRE', job, KEEP)
redis.call('PEXPIRE', JOBS, KEEP)
return {now[1], now[2], redis.call('HVALS', job .. ':receipts')}

--- offer
if not owned() then return end
for i = 5, #ARGV, 2 do redis.call('ZADD', job .. ':unclaimed', ARGV[i], ARGV[i + 1]) end
redis.call('PEXPIRE', job .. ':unclaimed', KEEP)
redis.call('SET', job .. ':lease', owner, 'PX', SILENCE)

--- lease
if owned() and redis.call('HGET', job, 'status') == 'running' then
  redis.call('SET', job .. ':lease', owner, 'PX', SILENCE)
end

--- progress
-- Note how far the job is, and return its state.
if owned() and not cancelled() then
  redis.call('HSET', job, 'done', ARGV[5], 'capped', ARGV[6], 'progress', ARGV[7])
end
return redis.call('HMGET', job, 'status', 'owner', 'round', 'events')

--- renew
-- If asked, list the chunks, which the caller renews.
for _, key in ipairs({job, JOBS}) do redis.call('PEXPIRE', key, KEEP) end
for _, part in ipairs(parts) do redis.call('PEXPIRE', job .. part, KEEP) end
return ARGV[5] == '1' and redis.call('HVALS', job .. ':held') or {}

--- take
-- Note that panels were fetched. 'keep' leaves them, 'release' drops their chunks, and 'discard'
-- their receipts too, so that they can be delivered again.
for i = 6, #ARGV do
  redis.call('SREM', job .. ':unread', ARGV[i])
  if ARGV[5] ~= 'keep' then release(ARGV[i]) end
  if ARGV[5] == 'discard' then redis.call('HDEL', job .. ':receipts', ARGV[i]) end
end
return released

--- follow
redis.call('SET', job .. ':followed', owner, 'PX', SILENCE)
return redis.call('EXISTS', job .. ':lease')

--- rest
-- Stop the workers, and keep what they delivered.
if owned() and not cancelled() then
  redis.call('HSET', job, 'status', ARGV[5], 'done', ARGV[6])
  redis.call('DEL', job .. ':lease', job .. ':events', job .. ':unclaimed')
end

--- remove
if owned() and redis.call('EXISTS', job .. ':followed') == 0 then
  clear()
  return 1
end
return cancelled()

--- cancel
-- A mark stays for an orchestrator to find, or it would think that Redis had lost the job.
if redis.call('EXISTS', job) == 0 then return 0 end
local collector = redis.call('HGET', job, 'owner') or ''
clear()
redis.call('HSET', job, 'status', 'cancelled', 'owner', collector)
redis.call('PEXPIRE', job, KEEP)
return 1

--- list
local jobs = {}
local now = redis.call('TIME')[1]
for _, other in ipairs(redis.call('SMEMBERS', JOBS)) do
  local key = JOB .. other
  local state = redis.call('HMGET', key, 'spec', 'status', 'done', 'created', 'progress')
  if state[1] then
    table.insert(jobs, {state[1], state[2], state[3] or 0, now - math.floor(state[4]),
                        redis.call('EXISTS', key .. ':lease'),
                        redis.call('HKEYS', key .. ':receipts'), state[5]})
  else
    redis.call('SREM', JOBS, other)
  end
end
return jobs
