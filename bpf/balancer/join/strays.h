/*
 * A stray is a packet that every server which was asked has sent back. Each crosses the network up to 64 times, so a
 * source prefix that sends many loses its chances, the later ones first, and leaves the servers to everybody else.
 */
#pragma once

#include "balancer/search/budget.h"

/* How many in one second cost a prefix the chances after the second, and all of them. A client that migrates sends a few. */
#define STRAYS_FOR_ONE_CHANCE 1000
#define STRAYS_FOR_NO_CHANCE 10000

GLOBAL int has_lost_chance(int is_later)
{
	const struct packet *p = current_packet();
	struct spending *strays = enabled(FEATURE_JOIN) && p ? prefix_spending(p, ALLOWANCE_STRAYS) : NULL;

	return strays && spent_in(strays, this_second()) >= (is_later ? STRAYS_FOR_ONE_CHANCE : STRAYS_FOR_NO_CHANCE);
}

GLOBAL int count_stray(void)
{
	const struct packet *p = current_packet();
	struct spending *strays = enabled(FEATURE_JOIN) && p ? prefix_spending(p, ALLOWANCE_STRAYS) : NULL;

	if (strays)
		strays->packets = spent_in(strays, this_second()) + 1;
	return 0;
}
