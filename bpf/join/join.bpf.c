/*
 * `join`, on a server's tc hooks. The server's application sees its clients, and knows of no balancer:
 *
 *   client ─► balancer ─ wrap ─► ingress: unwrap, the service's address becomes ours ─► the application
 *   client ◄─ any balancer ◄─ wrap ─ egress: our address becomes the service's ◄────────┘
 *
 * The servers are the record of who owns a connection. A packet that is not ours never reaches the stack, which would
 * reset its connection. It goes back to the balancer, which tries another server.
 */
#include <linux/if_packet.h>

#include "join/egress.h"
#include "join/ingress.h"

SEC("tc")
int quiclb_join_in(struct __sk_buff *skb)
{
	hold_metadata();
	return receive(skb);
}

SEC("tc")
int quiclb_join_out(struct __sk_buff *skb)
{
	return send(skb);
}

char LICENSE[] SEC("license") = "Dual MIT/GPL";
