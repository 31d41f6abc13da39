-- A replica's side of a job. The keys are described in jobs.lua. The last argument of every
-- script is the worker's usage so far, which goes into each event.
local job, round, replica, worker = JOB .. ARGV[3], ARGV[4], ARGV[5], ARGV[6]
local state = redis.call('HMGET', job, 'status', 'round', 'window', 'capped', 'keep')
KEEP = state[5] or KEEP
local running = state[1] == 'running'
local wanted = running and redis.call('EXISTS', job .. ':lease') == 1
local current = running and state[2] == round
local function log(kind, panel, data)
  local position = redis.call('XADD', job .. ':events', '*',
    'number', redis.call('HINCRBY', job, 'events', 1), 'kind', kind, 'round', round,
    'replica', replica, 'panel', panel, 'data', data, 'usage', ARGV[#ARGV])
  redis.call('PEXPIRE', job .. ':events', KEEP)
  return position
end
local function delivered(panel) return redis.call('HEXISTS', job .. ':receipts', panel) == 1 end

--- begin
if not (wanted and current) then return false end
log('began', -1, '')
return {redis.call('HGET', job, 'spec'), tostring(KEEP)}

--- note
if current then log(ARGV[7], ARGV[9], ARGV[8]) end

--- wanted
return wanted and not delivered(ARGV[7])

--- claim
-- Take the named panel, or with -1 the block's next one that nobody has taken.
local block, panel, again = ARGV[7], tonumber(ARGV[8]), ARGV[9] == '1'
if not (wanted and current) then return {'not needed'} end
if redis.call('EXISTS', WORKER .. worker .. ':leaving') == 1 then return {'leaving'} end
if redis.call('SCARD', job .. ':unread') >= tonumber(state[3]) then return {'wait'} end
if panel < 0 then
  repeat
    local next = redis.call('ZRANGE', job .. ':unclaimed', block, block, 'BYSCORE', 'LIMIT', 0, 1)[1]
    if not next then return {'done'} end
    redis.call('ZREM', job .. ':unclaimed', next)
    panel = tonumber(next)
  until not delivered(panel)
elseif delivered(panel) and not again then
  return {'not needed'}
end
return {'claimed', panel, log('claimed', panel, ''), tonumber(state[4])}

--- deliver
-- Runs once the chunks are written. The first copy of a panel is kept, whichever round it comes
-- from. Return whether this one is to be deleted.
local panel, receipt, chunks = ARGV[7], ARGV[8], ARGV[9]
if running and not delivered(panel) then
  redis.call('HSET', job .. ':receipts', panel, receipt)
  redis.call('HSET', job .. ':held', panel, chunks)
  redis.call('SADD', job .. ':unread', panel)
  for _, part in ipairs({':receipts', ':held', ':unread'}) do
    redis.call('PEXPIRE', job .. part, KEEP)
  end
  for key in string.gmatch(chunks, '%S+') do redis.call('PEXPIRE', key, KEEP) end
  log('delivered', panel, receipt)
elseif redis.call('HGET', job .. ':held', panel) ~= chunks then
  for key in string.gmatch(chunks, '%S+') do redis.call('DEL', key) end
  if current then log('repeated', panel, '') end
  return 1
end
