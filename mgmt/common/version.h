#pragma once

#define REO_VERSION "0.1.0"
