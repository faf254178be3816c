-- For wrk. The argument is the body of every request.
function init(arguments)
  wrk.method, wrk.body = "POST", arguments[1]
end
