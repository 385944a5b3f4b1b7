"""Every bound on what clients may ask. Each is above what a SCADA of 1,024 devices needs."""

CONNECTIONS = 200  # more than SESSIONS, so that one without a session can always make room
SESSIONS = 100
SESSION_TIMEOUT_SECONDS = (10.0, 3600.0)
CHANNEL_LIFETIME_SECONDS = (1.0, 3600.0)
SECONDS_WITHOUT_SESSION = 120.0

CHUNK_BYTES = 65_535
CHUNKS = 1024
MESSAGE_BYTES = 4 * 2**20
MESSAGE_BYTES_WITHOUT_SESSION = 65_535
FIELDS_PER_REQUEST = 600_000  # a byte on the wire can decode into an object of 200
FIELDS_WITHOUT_SESSION = 1000  # or strangers could keep the loop decoding while a stop waits
WAITING_REQUESTS = 1000  # in one lane of one connection, as is the next
WAITING_FULL_MESSAGES = 2

NODES_PER_READ = 50_000
NODES_PER_WRITE = 4000
NODES_PER_CALL = 4000
NODES_PER_BROWSE = 2500
NODES_PER_HISTORY_READ = 100  # each gives up to 1,000 values, which must fit one response
OPERATIONS = 20_000  # in any other request
REFERENCES_PER_NODE = 2000
WAITING_COMMANDS = 2 * NODES_PER_WRITE  # of one session

SUBSCRIPTIONS = 5000
SUBSCRIPTIONS_PER_SESSION = 2500
PUBLISHING_SECONDS = (0.05, 3600.0)
KEEP_ALIVE_SECONDS = 3600.0
LIFETIME_SECONDS = 3 * KEEP_ALIVE_SECONDS
SPARE_PUBLISH_REQUESTS = 20  # beyond one for each subscription
PUBLISH_BYTES = 2**19
UNACKNOWLEDGED_MESSAGES = 100  # of one subscription

MONITORED_ITEMS = 200_000
MONITORED_ITEMS_PER_SUBSCRIPTION = 100_000
COSTLY_ITEMS = 10_000  # event items, and those that must be sampled since no change announces them
COST_OF_ALL_EVENTS = 100  # an item on the Server object hears every device
SAMPLED_SECONDS = 1.0
VALUE_QUEUE = 100
EVENT_QUEUE = 20_000
TRIGGER_LINKS = 200_000
NOTIFICATION_BYTES = 64 * 2**20  # queued or unacknowledged, of all clients together


def clamp(value: float, bounds: tuple[float, float]) -> float:
    """NaN gives the lower bound."""
    low, high = bounds
    return min(value, high) if value >= low else low
