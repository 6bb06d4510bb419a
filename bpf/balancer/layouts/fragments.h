/* What leads a datagram's later fragments after its first; see fragment/follow.h. */
#pragma once

#include "balancer/layouts/common.h"

/* Pieces come microseconds apart, so this outlasts them even in a flood of first fragments. */
#define FRAGMENT_ROUTES 16384

struct datagram_key {
	struct address source;
	struct address destination;
	__u32 id;
	__u16 protocol;
	__u16 is_any; /* it stands for the latest datagram between these addresses */
};

struct fragment_route {
	struct tuple out; /* for `nat` and `dnat` */
	__u64 time; /* in jiffies */
	__u64 hop;
	__u64 flow_hash;
	__u32 server; /* its id; 0: the first fragment was not forwarded */
	__u32 ports; /* as they came */
	__u32 passed; /* octets */
	__u32 length; /* of the datagram; 0: its last piece has not come */
	__u8 outcome;
	__u8 is_reply;
};
