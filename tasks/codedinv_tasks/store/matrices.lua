-- MATRICES orders digests by last use. Under MATRIX..digest are:
--   (itself)   hash: header, chunks (their number), data (the data URL, if there is one),
--              marks (those of that data store, with spaces between them)
--   :jobs      set: its users
--   :pieces    set: further names in the data store, which live and die with it
--   :keys      set: the same for keys in the broker
-- MATRIX..digest:i names a chunk in the data store.
local parts = {'', ':jobs', ':pieces', ':keys'}
local function shares_a_mark(key, marks)
  local theirs = redis.call('HGET', key, 'marks') or ''
  for mark in string.gmatch(marks, '%S+') do
    if string.find(theirs, mark, 1, true) then return true end
  end
end

--- hold
-- Mark a matrix as in use, and renew what the broker knows of it. List its further pieces.
local digest, job, header, chunks, data = unpack(ARGV, 3, 7)
local key, now = MATRIX .. digest, redis.call('TIME')
redis.call('HSET', key, 'header', header, 'chunks', chunks)
if data ~= '' then redis.call('HSET', key, 'data', data, 'marks', ARGV[9]) end
redis.call('SADD', key .. ':jobs', job)
redis.call('ZADD', MATRICES, now[1] + now[2] / 1e6, digest)
redis.call('PEXPIRE', MATRICES, KEEP)
for _, part in ipairs(parts) do redis.call('PEXPIRE', key .. part, KEEP) end
for _, name in ipairs(redis.call('SMEMBERS', key .. ':keys')) do
  redis.call('PEXPIRE', name, KEEP)
end
return ARGV[8] == '1' and redis.call('SMEMBERS', key .. ':pieces') or {}

--- stored
-- List the headers of the matrices of this many chunks in the data store that has these marks.
local headers = {}
for _, digest in ipairs(redis.call('ZRANGE', MATRICES, 0, -1, 'REV')) do
  local key = MATRIX .. digest
  if redis.call('HGET', key, 'chunks') == ARGV[3] and shares_a_mark(key, ARGV[4]) then
    table.insert(headers, redis.call('HGET', key, 'header'))
  end
end
return headers

--- attach
-- The first ARGV[5] names are pieces, and the rest keys.
local key, command, pieces = MATRIX .. ARGV[3], ARGV[4], tonumber(ARGV[5])
for i = 6, #ARGV do redis.call(command, key .. (i - 5 <= pieces and ':pieces' or ':keys'), ARGV[i]) end
for _, part in ipairs({':pieces', ':keys'}) do redis.call('PEXPIRE', key .. part, KEEP, 'NX') end

--- evict
-- Remove one data store's matrices that no job uses, except the latest few. List the pieces that
-- are left to delete.
local spare, data, garbage = tonumber(ARGV[3]), ARGV[4], {}
local function drop(name)
  if data == '' then redis.call('DEL', name) else table.insert(garbage, name) end
end
for _, digest in ipairs(redis.call('ZRANGE', MATRICES, 0, -1, 'REV')) do
  local key, used = MATRIX .. digest, false
  for _, job in ipairs(redis.call('SMEMBERS', key .. ':jobs')) do
    if redis.call('HEXISTS', JOB .. job, 'spec') == 1 then
      used = true
    else
      redis.call('SREM', key .. ':jobs', job)
    end
  end
  if redis.call('EXISTS', key) == 0 then
    redis.call('ZREM', MATRICES, digest)
  elseif not used and ((redis.call('HGET', key, 'data') or '') == data
                       or shares_a_mark(key, ARGV[5])) then
    spare = spare - 1
    if spare < 0 then
      for i = 0, redis.call('HGET', key, 'chunks') - 1 do drop(key .. ':' .. i) end
      for _, name in ipairs(redis.call('SMEMBERS', key .. ':pieces')) do drop(name) end
      for _, name in ipairs(redis.call('SMEMBERS', key .. ':keys')) do redis.call('DEL', name) end
      for _, part in ipairs(parts) do redis.call('DEL', key .. part) end
      redis.call('ZREM', MATRICES, digest)
    end
  end
end
return garbage
