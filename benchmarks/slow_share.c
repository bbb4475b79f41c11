/* Preloaded, this adds 10 ms to each open, listing, stat and read of a path that holds "slow-share". */
#define _GNU_SOURCE
#include <dirent.h>
#include <dlfcn.h>
#include <stdio.h>
#include <string.h>
#include <sys/stat.h>
#include <unistd.h>

static void by_path(const char *path) {
    if (strstr(path, "slow-share")) usleep(10000);
}

static void by_descriptor(int descriptor) {
    char link[32], path[4096] = "";
    snprintf(link, sizeof link, "/proc/self/fd/%d", descriptor);
    if (readlink(link, path, sizeof path - 1) > 0) by_path(path);
}

#define SLOW(type, name, parameters, arguments, wait) \
    type name parameters {                            \
        static type (*real) parameters;               \
        if (!real) real = dlsym(RTLD_NEXT, #name);    \
        wait;                                         \
        return real arguments;                        \
    }

SLOW(int, open64, (const char *p, int f, mode_t m), (p, f, m), by_path(p))
SLOW(int, stat64, (const char *p, struct stat64 *s), (p, s), by_path(p))
SLOW(int, lstat64, (const char *p, struct stat64 *s), (p, s), by_path(p))
SLOW(int, fstatat64, (int d, const char *p, struct stat64 *s, int f), (d, p, s, f), by_descriptor(d))
SLOW(DIR *, opendir, (const char *p), (p), by_path(p))
SLOW(DIR *, fdopendir, (int d), (d), by_descriptor(d))
SLOW(ssize_t, pread64, (int d, void *b, size_t n, off64_t o), (d, b, n, o), by_descriptor(d))
