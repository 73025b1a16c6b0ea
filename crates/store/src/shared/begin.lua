-- Begins a log if there is none. Gives the format, the time, when the log began, and its first and last id.
--
-- KEYS: the log, the format, the log's beginning. ARGV: this release's format.
redis.call('SET', KEYS[2], ARGV[1], 'NX')
local format = redis.call('GET', KEYS[2])
if format ~= ARGV[1] then
  return {format, '0', '0', '', ''}
end
local time = redis.call('TIME')
local now = string.format('%.0f', time[1] * 1000000 + time[2])
if redis.call('XLEN', KEYS[1]) == 0 then
  redis.call('XADD', KEYS[1], now .. '-0', 'field', '', 'revision', now, 'value', '', 'note', '')
  redis.call('SET', KEYS[3], now)
end
return {
  format,
  now,
  redis.call('GET', KEYS[3]) or now,
  redis.call('XRANGE', KEYS[1], '-', '+', 'COUNT', 1)[1][1],
  redis.call('XREVRANGE', KEYS[1], '+', '-', 'COUNT', 1)[1][1],
  }
