from gateway.link.child import run_child
from gateway.web.front import serve

run_child(serve)
