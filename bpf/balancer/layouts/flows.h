/* The entries of the state tables (state/table.h). Like state.h, they are carried from each program to the next. */
#pragma once

#include "balancer/layouts/common.h"
#include "lib/splice.h"

/*
 * How well an entry is protected from eviction (state/evict.h). It is proven once its client has shown that it is not
 * forged.
 */
enum grade {
	GRADE_NONE, /* it has ended. It goes on working until somebody needs the room */
	GRADE_UNPROVEN,
	GRADE_PROVEN,
};

/* When an entry was last used, and how long it may stay unused. One aligned word, so that it can be read at once. */
struct lease {
	__u32 used; /* when it was last used, in jiffies */
	__u8 used_high; /* with these bits, the clock wraps after 34 years or more */
	__u8 timeout; /* in seconds; 0: the idle timeout of its table or service */
	__u8 state; /* each table has an enum for it */
	__u8 grade;
} __attribute__((aligned(8)));

/* For each entry of a set, the low bits of its key's hash. 0: the entry is empty. */
struct tags {
	__u16 ways[WAYS];
} __attribute__((aligned(8)));

/* See quic/lifecycle.h. */
enum quic_state {
	QUIC_NEW,
	QUIC_MOVED,
	QUIC_OPENING,
	QUIC_ANSWERED,
	QUIC_ESTABLISHED,
	QUIC_OFFERED,
};

enum quic_flag {
	QUIC_SECONDARY = 1 << 0, /* see quic/sockets.h */
	QUIC_OPAQUE = 1 << 1, /* only the 4-tuple identifies its connection */
	QUIC_SAW_HANDSHAKE = 1 << 2,
	QUIC_HASHED = 1 << 3, /* it began in mid-connection, and only the hash chose its server */
};

/* See search/offers.h. */
struct offer {
	__u16 cid; /* a digest of the one CID that the server is asked about */
	__u16 first_ending; /* see lib/owner.h */
} __attribute__((aligned(4)));

/* The datagrams of each end, since the flow got its server and its port. See udp/lifecycle.h. */
struct exchange {
	__u16 asked;
	__u16 answered;
} __attribute__((aligned(4)));

struct quic_flow {
	/* The flow's state says which of these it has. */
	union {
		__u32 last_reply; /* NEW and MOVED: how the server's last short header began and ended */
		__u32 first_dcid; /* OPENING: a digest of the DCID that the client made up */
		__u32 challenge; /* ANSWERED: a digest of the CID that the server chose */
		__u32 decision; /* ESTABLISHED: see flow/cache.h */
		struct offer offer; /* OFFERED */
		struct exchange exchange; /* NEW, in a service of plain UDP */
	};
	__u32 default_server; /* of a socket that talks to several servers, in its first flow; else 0 */
	__u16 last_cid; /* a digest of the DCID that the client used last */
	__u8 cid_length; /* 0: not observed */
	__u8 flags;
};

/* See tcp/lifecycle.h. Most are the states of the server's socket, as `ss` prints them. */
enum tcp_state {
	TCP_SYN_SENT,
	TCP_SYN_RECEIVED,
	TCP_REFUSED,
	TCP_TAKEN_OVER,
	TCP_ESTABLISHED,
	TCP_CLOSE_WAIT,
	TCP_LAST_ACK,
	TCP_FIN_WAIT,
	TCP_CLOSING,
	TCP_HALF_CLOSED,
	TCP_TIME_WAIT,
	TCP_RESET,
	TCP_CLOSED,
};

/* See splice/. With any of these, the flow has a struct spliced_flow. */
enum splice_flag {
	SPLICE_AWAITS_SERVER = 1 << 0, /* the client has had a cookie, and the server has yet to answer */
	SPLICE_SHIFTS = 1 << 1, /* it has answered, with other numbers */
	SPLICE_OWES_HEADER = 1 << 2, /* it has yet to acknowledge the PROXY header */
};

struct spliced_flow {
	struct splice splice;
	__u32 stream_start; /* the sequence number of the client's first octet */
	__u16 server_mss;
	__u16 client_window; /* as in its last segment, while the header is owed */
	__u8 header_format;
	__u8 header_length;
	__u8 may_repeat_header;
} __attribute__((aligned(8)));

struct tcp_flow {
	__u32 client_next; /* the sequence number that is due from the client */
	union {
		__u32 server_next; /* the same from the server */
		__u32 last_timestamp; /* in TIME_WAIT, that of the client's last segment; 0: it had none */
	};
	__u16 checked; /* see flow/cache.h */
	union {
		__u8 is_path_narrow; /* behind `nat`: even clamped segments do not reach the client whole */
		__u8 may_have_server_fin; /* under direct return: server_next last grew by exactly one */
	};
	__u8 splice;
};

/* One cache line, which is all the state that a packet of an open connection reads, in either direction. */
struct flow {
	struct address client;
	struct hop last_hop; /* the neighbour that the client's last packet came from */
	struct lease lease;
	__be16 client_port;
	__be16 listen_port;
	__u16 listen_address; /* its slot in listen_slots. For 0, see is_anonymous() */
	__be16 nat_port;
	__u32 server; /* its id */
	__be32 nat_source; /* the last 32 bits of an address of `nat_source`; 0: the host's own */
	__u32 port_record; /* the number of its record in nat_ports; 0: the flow has no port */
	union {
		struct quic_flow quic;
		struct tcp_flow tcp;
	};
};

/* Records that lead from a server's reply back to its flow; see nat/ports.h. 0: empty. */
struct port_row {
	__u32 records[PORT_ROW_WAYS];
};

/* See nat/allocate.h. */
struct port_hand {
	__u64 flooded_at; /* when it last found a block flooded, in jiffies */
	__u32 blocks; /* in which the server's new flows have looked for a port */
};

struct port_hands {
	struct port_hand quic;
	struct port_hand tcp;
};

/* See join/exceptions.h. */
struct exception_row {
	struct tags tags;
	__u16 servers[WAYS];
};

/* See join/openings.h. */
struct opening {
	__u32 tag;
	__u16 server; /* its slot */
	__u16 time; /* in units of OPENING_TICKS */
} __attribute__((aligned(8)));

struct learned_cid {
	__u32 server; /* its id */
	__u32 guessed_by; /* a hash of the 4-tuple that may still correct it; 0: none may */
};

struct handshake {
	__u32 server; /* its id */
	__u16 first_dcid; /* a digest of the DCID that the client made up */
	__u16 server_dcid; /* and of the one that replaced it */
};

struct admission {
	__u32 token; /* a digest; 0: it had none */
	__u8 dcid[3]; /* a digest. With 16 bits, one token would let 1 in 65,536 other connections in */
	__u8 dcid_changes; /* how often the DCID may still change */
};

/* See search/search.h. */
enum search_state {
	SEARCH_RUNNING,
	SEARCH_FOUND,
	SEARCH_NOT_FOUND,
};

struct search {
	__u32 owner; /* its id, once it is found */
	__u16 subject; /* a digest of the start of the CID */
	__u8 offered; /* packets */
	__u8 held;
};

/* An entry of any table but those of flows. */
struct record {
	struct lease lease;
	__u64 key; /* 56 bits of a keyed hash */
	union {
		struct learned_cid learned_cid;
		struct handshake handshake;
		struct admission admission;
		struct search search;
	};
};

struct record_set {
	struct tags tags;
	struct record records[WAYS];
};
