-- Gives a node the log since its position, and then makes its writes.
--
-- KEYS: the log, the shared records, the node's own records.
-- ARGV: the position, the most entries to give, the length of the log; then for each write its
--       hash (2 or 3), field, condition, value and note. An empty value removes.
--
-- A record is 16 digits of revision, then its value. A revision is a time in microseconds. The
-- condition is nothing; or `=` and the revision that the record must have; or `<` and the revision
-- of a write that Redis has lost, which is made again if the record is older, and keeps that revision.
local position, most, length = ARGV[1], tonumber(ARGV[2]), ARGV[3]
local entries = redis.call('XRANGE', KEYS[1], position, '+', 'COUNT', most + 1)
if #entries == 0 or entries[1][1] ~= position .. '-0' then
  return redis.error_reply('GAP the log no longer has the last change that this node has seen')
end
local last = tonumber(string.match(entries[#entries][1], '%d+'))
table.remove(entries, 1)
local ids = {}
if #entries == most then
  return {entries, ids}
end

local time = redis.call('TIME')
last = math.max(last, time[1] * 1000000 + time[2])
for at = 4, #ARGV, 5 do
  local hash, field, condition, value, note = unpack(ARGV, at, at + 4)
  local kind, given = string.sub(condition, 1, 1), tonumber(string.sub(condition, 2))
  local record = redis.call('HGET', KEYS[tonumber(hash)], field)
  local current = record and tonumber(string.sub(record, 1, 16)) or 0
  local id = '0'
  if kind == '' or kind == '=' and current == given or kind == '<' and current < given then
    last = math.max(last, current, given or 0) + 1
    id = string.format('%016.0f', last)
    local revision = kind == '<' and string.format('%016.0f', given) or id
    if hash == '2' then
      redis.call('XADD', KEYS[1], 'MAXLEN', '~', length, id .. '-0',
        'field', field, 'revision', revision, 'value', value, 'note', note)
    end
    if value == '' then
      redis.call('HDEL', KEYS[tonumber(hash)], field)
    else
      redis.call('HSET', KEYS[tonumber(hash)], field, revision .. value)
    end
  end
  ids[#ids + 1] = id
end
return {entries, ids}
