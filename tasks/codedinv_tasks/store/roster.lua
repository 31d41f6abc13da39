-- WORKERS is a set of IDs. WORKER..id holds a heartbeat, and lapses when the worker falls silent.

--- beat
local id, heartbeat = ARGV[3], ARGV[4]
redis.call('SET', WORKER .. id, heartbeat, 'PX', SILENCE)
redis.call('SADD', WORKERS, id)
redis.call('PEXPIRE', WORKERS, SILENCE, 'NX')
redis.call('PEXPIRE', WORKERS, SILENCE, 'GT')

--- leave
local id = ARGV[3]
redis.call('DEL', WORKER .. id)
redis.call('SREM', WORKERS, id)
redis.call('SET', WORKER .. id .. ':leaving', 1, 'PX', SILENCE)

--- roster
local heartbeats = {}
for _, id in ipairs(redis.call('SMEMBERS', WORKERS)) do
  local heartbeat = redis.call('GET', WORKER .. id)
  if heartbeat then table.insert(heartbeats, heartbeat) else redis.call('SREM', WORKERS, id) end
end
return heartbeats
