-- MATRICES orders digests by last use. MATRIX..digest is a hash with the header and the number of
-- chunks, MATRIX..digest:jobs the set of its users, and MATRIX..digest:i a chunk.

--- hold
-- Mark a matrix as in use, renew it, and list the chunks that are not there.
local digest, job, header, chunks = ARGV[3], ARGV[4], ARGV[5], tonumber(ARGV[6])
local key, now = MATRIX .. digest, redis.call('TIME')
redis.call('HSET', key, 'header', header, 'chunks', chunks)
redis.call('SADD', key .. ':jobs', job)
redis.call('ZADD', MATRICES, now[1] + now[2] / 1e6, digest)
for _, name in ipairs({key, key .. ':jobs', MATRICES}) do redis.call('PEXPIRE', name, KEEP) end
local missing = {}
for i = 0, chunks - 1 do
  if redis.call('PEXPIRE', key .. ':' .. i, KEEP) == 0 then table.insert(missing, i) end
end
return missing

--- evict
-- Remove the matrices that no job uses, except the latest few.
local spare = tonumber(ARGV[3])
for _, digest in ipairs(redis.call('ZRANGE', MATRICES, 0, -1, 'REV')) do
  local key, used = MATRIX .. digest, false
  for _, job in ipairs(redis.call('SMEMBERS', key .. ':jobs')) do
    if redis.call('HEXISTS', JOB .. job, 'spec') == 1 then
      used = true
    else
      redis.call('SREM', key .. ':jobs', job)
    end
  end
  if not used then
    spare = spare - 1
    if spare < 0 then
      for i = 0, (redis.call('HGET', key, 'chunks') or 0) - 1 do
        redis.call('DEL', key .. ':' .. i)
      end
      redis.call('DEL', key)
      redis.call('ZREM', MATRICES, digest)
    end
  end
end
