-- What the orchestrator and the workers of a distributed factorisation tell each other. The keys are
-- described in jobs.lua.
local job, round = JOB .. ARGV[3], ARGV[4]
local state = redis.call('HMGET', job, 'status', 'round', 'keep')
local current = state[1] == 'running' and state[2] == round
local function put(part, worker, record)
  redis.call('HSET', job .. part, worker, record)
  redis.call('PEXPIRE', job .. part, state[3])
end

--- deal
if not current then return end
for i = 5, #ARGV, 2 do put(':deals', ARGV[i], ARGV[i + 1]) end

--- report
-- Leave a worker's pace, and return its deal.
local worker, pace, panels = ARGV[5], ARGV[6], tonumber(ARGV[7])
if not (current and redis.call('EXISTS', job .. ':lease') == 1) then return {'not needed'} end
if redis.call('EXISTS', WORKER .. worker .. ':leaving') == 1 then return {'leaving'} end
if redis.call('HLEN', job .. ':receipts') >= panels then return {'done'} end
put(':paces', worker, pace)
return {'dealt', redis.call('HGET', job .. ':deals', worker)}
