-- For wrk. The arguments are a path that ends in the start of a user's id, and how many users take turns.
local head, users, number

function init(arguments)
  head, users, number = "GET " .. arguments[1], tonumber(arguments[2]), 0
end

function request()
  number = (number + 1) % users
  return head .. number .. " HTTP/1.1\r\nHost: sidecar\r\n\r\n"
end
