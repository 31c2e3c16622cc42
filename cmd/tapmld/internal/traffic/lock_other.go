//go:build !unix

package traffic

import "os"

func tryLock(*os.File) bool { return true }
