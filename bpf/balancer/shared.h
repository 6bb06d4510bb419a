/*
 * Every layout that the balancer shares with user space, which reads them from the object's BTF.
 * The next release reads those of counters.h, flows.h and state.h, and struct server: changing one
 * needs a new STATE_VERSION and a migration.
 */
#pragma once

#include "balancer/layouts/config.h"
#include "balancer/layouts/counters.h"
#include "balancer/layouts/flows.h"
#include "balancer/layouts/fragments.h"
#include "balancer/layouts/messages.h"
#include "balancer/layouts/state.h"
