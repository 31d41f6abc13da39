-- WORKERS is a set of IDs. WORKER..id holds a heartbeat, and lapses when the worker falls silent.
-- WORKER..id..':heard' holds the server's time of that heartbeat, in milliseconds.
local function milliseconds()
  local now = redis.call('TIME')
  return now[1] * 1000 + math.floor(now[2] / 1000)
end

--- beat
local id, heartbeat = ARGV[3], ARGV[4]
redis.call('SET', WORKER .. id, heartbeat, 'PX', SILENCE)
redis.call('SET', WORKER .. id .. ':heard', milliseconds(), 'PX', SILENCE)
redis.call('SADD', WORKERS, id)
redis.call('PEXPIRE', WORKERS, SILENCE, 'NX')
redis.call('PEXPIRE', WORKERS, SILENCE, 'GT')

--- leave
local id = ARGV[3]
redis.call('DEL', WORKER .. id, WORKER .. id .. ':heard')
redis.call('SREM', WORKERS, id)
redis.call('SET', WORKER .. id .. ':leaving', 1, 'PX', SILENCE)

--- heartbeat_ages
local ages = {}
for _, id in ipairs(redis.call('SMEMBERS', WORKERS)) do
  local heard = redis.call('GET', WORKER .. id .. ':heard')
  if heard then table.insert(ages, {id, milliseconds() - heard}) end
end
return ages

--- roster
local heartbeats = {}
for _, id in ipairs(redis.call('SMEMBERS', WORKERS)) do
  local heartbeat = redis.call('GET', WORKER .. id)
  if heartbeat then table.insert(heartbeats, heartbeat) else redis.call('SREM', WORKERS, id) end
end
return heartbeats
